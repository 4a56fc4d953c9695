"""The checks that an answer passes before a user sees it, and the repairs if it fails one."""
