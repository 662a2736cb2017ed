"""Files as released versions saved them. Never write them again."""
