"""The stored formats between the stages of a reconstruction."""
