"""The options that restrict which rows `select` may pick, and the passes that they need."""
