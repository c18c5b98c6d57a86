"""From a study's `[controller]` to a controller, with its objective and the user's own code."""
