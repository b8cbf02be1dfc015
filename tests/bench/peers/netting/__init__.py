"""A ledger of dealings between companies, netted."""
