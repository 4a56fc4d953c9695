"""The compiled flow solver and cuts of the waste study."""
