"""The way into the library, staging, and what is read from a program."""
