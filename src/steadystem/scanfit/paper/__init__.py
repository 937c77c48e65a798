"""The reference solver of Berkels and Wirth. The default fit does not use it."""
