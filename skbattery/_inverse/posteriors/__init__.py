"""The posteriors of many curves at once, under one emulator."""
