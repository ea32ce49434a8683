"""What is recorded beside the draws, and what is concluded from it. None of it moves a chain."""
