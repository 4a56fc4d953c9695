"""Two-stage problems with conic parts, solved by Clarabel."""
