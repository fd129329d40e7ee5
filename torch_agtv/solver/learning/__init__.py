"""What training needs: learnable weights, the network, recomputation and saving."""
