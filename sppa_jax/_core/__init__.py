"""What every method shares: the driver, the tests of its answers, and the line search."""
