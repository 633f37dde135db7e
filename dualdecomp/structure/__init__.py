"""Find the blocks, their local rows and the rows that couple them."""
