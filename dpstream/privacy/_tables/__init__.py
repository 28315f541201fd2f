"""The trusted core of a private table: what is asked, how users are bounded, and what each step spends."""
