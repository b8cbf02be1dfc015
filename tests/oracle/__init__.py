"""Generates the SQL that analysts write, and compares Backsight's answers with each other and with other engines'."""
