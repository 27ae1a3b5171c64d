"""What enforcement costs, measured side by side with an indexed heap table."""
