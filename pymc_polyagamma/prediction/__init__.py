"""What follows from a posterior: new outcomes, class probabilities, and draws of ω."""
