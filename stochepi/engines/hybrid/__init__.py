"""The hybrid engine: `gillespie`, with leaps over whatever is plentiful."""
