"""The system, its delay laws and penalties, and the one definition of a slot."""
