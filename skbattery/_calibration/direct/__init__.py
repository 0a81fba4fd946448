"""The route for cheap simulators, which calls them in place of an emulator."""
