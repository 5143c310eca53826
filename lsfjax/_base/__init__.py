"""What every layer stands on: arrays, the checks of arguments, and errors."""
