"""The operating system: cores, files and threads."""
