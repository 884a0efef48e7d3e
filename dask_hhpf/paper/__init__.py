"""The experiments of Lingala, Namachchivaya, Perkowski and Yeong, on the public functions."""
