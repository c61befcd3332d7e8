"""What is minimised. Each objective is one class, and ``base`` says what it must do."""
