"""What an interval allows for that the shots leave open: splits, and noise that the model lacks."""
