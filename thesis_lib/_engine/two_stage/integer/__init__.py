"""What integers need besides cuts."""
