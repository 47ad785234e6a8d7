"""Effects of groups: fixed or random levels, and random departures from the common slopes and curves."""
