"""Takes the user's means, functions and states, and checks them."""
