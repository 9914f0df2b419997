"""From a file to cells, from cells to roles, and from roles to a frame."""
