"""How a small job is done without waiting for the compiler. Nothing here is ever compiled."""
