from .readers import read_table as read_table
