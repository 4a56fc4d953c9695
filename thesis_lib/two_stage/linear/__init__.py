"""Linear and mixed-integer two-stage programs in matrix form, and the parts that solve them."""
