"""What every folder builds on: checks, tensor operations, linear algebra, random numbers and storage."""
