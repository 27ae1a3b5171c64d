"""Results as HTML, JUnit and terminal text."""
