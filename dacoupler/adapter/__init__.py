"""How to start a model: its command, its templates, and the check of what it wrote."""
