"""IDG and IDFG as the paper states them, and the dual function that they climb."""
