"""What a database holds, who may use it, and what in it reaches outside the server."""
