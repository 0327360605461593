"""Reading observations, screening them, and comparing the model with them."""
