"""Square roots of the precision Q = TᵀHT of a block of coefficients, behind one interface."""
