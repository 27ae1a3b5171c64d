"""A contract file as a subject: anyone's schema, its actors and its promises."""
