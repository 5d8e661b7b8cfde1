"""Users' tables, EXFOR entries and other codes' files in; results and summaries out."""
