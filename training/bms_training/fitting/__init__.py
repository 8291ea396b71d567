"""From a user's ordinary logs to labelled runs, a cell profile and a report."""
