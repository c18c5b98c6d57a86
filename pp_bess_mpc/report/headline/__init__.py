"""What answers the study? The key figures, the verdict, and what a reader must know to trust them."""
