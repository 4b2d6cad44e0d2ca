"""From counts to rates and error bars."""
