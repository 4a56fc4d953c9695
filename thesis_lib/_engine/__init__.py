"""What makes the algorithms fast and right. Nothing here is public."""
