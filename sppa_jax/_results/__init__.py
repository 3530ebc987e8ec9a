"""What a solve returns, and what a person is told of it."""
