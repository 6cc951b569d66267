"""A simulated CUDA device. README.md says what it proves, and how to run a script on it."""
