"""What is chosen from the scan itself: noise, levels, settings, the budget; and tuning."""
