"""A problem of any kind as something to play. ``exact.problems.view_of`` makes a view."""
