"""What is kept of the shots, in order and in bounded memory."""
