"""The default beside other libraries."""
