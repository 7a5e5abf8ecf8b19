"""The ways to factorise V. `protocol.py` says what each offers, and `choice.py` chooses among them."""
