"""The stored state: its schema, its migrations, and the way to and from the working classes."""
