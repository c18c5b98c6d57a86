"""Drawing: the time plots of `panels/`, the pictures of a long run and of an investment, and the grid."""
