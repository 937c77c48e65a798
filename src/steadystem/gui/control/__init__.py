"""What the panels share and start: the workspace, background jobs, actions and questions."""
