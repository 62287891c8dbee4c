"""The environment that the messages of BP or GBP give."""
