"""A folder for each family of models: its equations, its moves, and any results of its own."""
