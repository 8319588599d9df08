"""Real clients and real apps that share no code with the gateway, and one table of exchanges for them."""
