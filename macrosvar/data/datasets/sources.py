"""The outside files behind the data sets, each pinned to a commit and a checksum."""

from macrosvar.data.datasets.download import Source

GVAR = Source(
    "franzmohr/bgvars",
    "40f25c7e27fa836a9ce888bc3c348e569474ee61",
    "data/gvar2019.rda",
    "6b5b4be7c51686edd2e262e5ee592c2e83bf4e792a4eed62335896dab7a8c394",
    "GPL (>= 2) (R package); citation requested",
)
GVAR_MONTHLY = Source(
    "mboeck11/BGVAR",
    "6f3f74e4c62c76e4c7d9c749d87ac53f9e44a61e",
    "data/monthlyData.rda",
    "cb76f94d8389fa641653a798d788cb5f81566c3a5876b791a4e945c96dc404a4",
    "GPL-3 (R package)",
)
G7 = Source(
    "mpfarrho/tvp-gvar-fsvm",
    "07436de69a6d6c04d59ebf78ffa715c18e0e8415",
    "data_raw.rda",
    "26f75c704abb873e20feadeda1abba8fde069f68dbf91c80e5bf3aa0ed095850",
    "none stated",
)
EU_UNEMPLOYMENT = Source(
    "lcallot/ProjetEZ",
    "2c0a9af7b63cac02efd94528263973a9847ec639",
    "data/ECB/unemploymentrate.csv",
    "520a2ec5466923197c5b180f20ee4e4a3c736656620fbd5ce0b0b65cda98d9e6",
    "none stated (ECB and Eurostat statistics)",
)
FED_MONTHLY = Source(
    "marekjarocinski/jkshocks_update_fed",
    "aae4960759326f4d6452ca882d34c1ff88b38083",
    "shocks_fed_jk_m.csv",
    "c994e10d8d3cfe7613a0b8a12b8b0708d259b4fa624ac9cb67d559b58d75d483",
    "CC BY 4.0",
)
ECB_MONTHLY = Source(
    "marekjarocinski/jkshocks_update_ecb",
    "f7ffc821b0ade71dd38539e4044e25368dfb4dc1",
    "shocks_ecb_mpd_me_m.csv",
    "89c5b2ec39509057b3c71f44218424fc8d15d4041b16f31c96613f8fe0965534",
    "CC BY 4.0",
)
FED_EVENTS = Source(
    "marekjarocinski/jkshocks_update_fed",
    "aae4960759326f4d6452ca882d34c1ff88b38083",
    "shocks_fed_jk_t.csv",
    "ba34b5849ce62f1959f682763b5a82d09367687dde0e452863c9caf2bb182114",
    "CC BY 4.0",
)
FED_ASSETS = Source(
    "marekjarocinski/jkshocks_update_fed",
    "aae4960759326f4d6452ca882d34c1ff88b38083",
    "source_data/fomc_surprises_jk.csv",
    "66e3baa51319247251f265f9cfbae8014779e75ec10dd8d068ed958ab674a642",
    "CC BY 4.0",
)
ECB_EVENTS = Source(
    "marekjarocinski/jkshocks_update_ecb",
    "f7ffc821b0ade71dd38539e4044e25368dfb4dc1",
    "shocks_ecb_mpd_me_d.csv",
    "2327230c45a97c8733ccefba45de354d6e37965c553983ea5ac98badfce413e8",
    "CC BY 4.0",
)
JAROCINSKI_KARADI = Source(
    "corybaird/macroeconomics_replication",
    "7941c19ab5723a68ca5a8a291ec111502a2759e0",
    "data/original_file_structure/Jarocinski_Karadi_2020/data/data_var/data.csv",
    "45b6b3e9723ea4937e4723a6e0ee3ed99cb874143049b05fcc1c0b6aedd70489",
    "AEA replication deposit (third-party copy)",
)
TRANSATLANTIC = Source(
    "marekjarocinski/spillovers",
    "4bfcf75ad8eff0e051447ea5ec7cacbb3cb75f6e",
    "data/monthly/data_monthly.csv",
    "84277448f6e480c1e7f6e99b45af143519aa3f41d696b5eddafad1171aec0c78",
    "none stated",
)
BAA_SPREAD = Source(
    "open-datahub/interest_rate",
    "7ad44b5b4331a572e73398e0fb8246a04bc37124",
    "BAA10YM.csv",
    "9cdac6a97c182705927fd1c22af1bc7c3d0377387522c049586cb6f7f7115415",
    "FRED series, third-party copy; Moody's copyright",
)
FUNDS_RATE = Source(
    "open-datahub/interest_rate",
    "7ad44b5b4331a572e73398e0fb8246a04bc37124",
    "FEDFUNDS.csv",
    "c5d1a63093d0885c3edc590c57e1c659e6fa5e92e95bec61176290a19b7a1681",
    "FRED series, third-party copy",
)
UHLIG = Source(
    "bsvars/bsvarSIGNs",
    "b48e145e33f37fc7bb2421bfbf4ae3e0fbda9767",
    "data/monetary.rda",
    "a39c937b96709d97c1e68ab20c90eed02cc0be94b2319b04662398a2eb2950e1",
    "GPL (>= 3) (R package)",
)
OPTIMISM = Source(
    "bsvars/bsvarSIGNs",
    "b48e145e33f37fc7bb2421bfbf4ae3e0fbda9767",
    "data/optimism.rda",
    "cad10bc0b7badf52f42d44306b7d38b7896e4f9729df8ea88ee9006868c3e277",
    "GPL (>= 3) (R package)",
)
LABOUR = Source(
    "cran/BHSBVAR",
    "002e31bba218497af1edb12c1744bfae356e791c",
    "data/USLMData.rda",
    "22ce6614a65bd2e4100978f0da63d240c0b24c57011728101959624e836ba3af",
    "GPL (>= 3) (R package)",
)
OIL_NEWS = Source(
    "dkaenzig/oilsupplynews",
    "6c6b3f9deeab715b78636ea98644c65104673e73",
    "oilSupplyNewsShocks_2024M12.xlsx",
    "c3265d0c5620e7533d3d38f7377592a21a79e1f42e6cfff07f00d5b6e13bc04f",
    "none stated",
)
OIL_SUPPLY = Source(
    "dedwar65/Chp3-EnergyIneq",
    "c3f9e602b6309cb13f5f41f92054b609452e1713",
    "Code/Data/BH shocks/BH2_supply_shocks.xlsx",
    "03c74544ab82dd69ac7ad45fbfb170199b5c6be2854d10aed297a08c9790f380",
    "none stated (third-party copy)",
)
OIL_DEMAND = Source(
    "dedwar65/Chp3-EnergyIneq",
    "c3f9e602b6309cb13f5f41f92054b609452e1713",
    "Code/Data/BH shocks/BH2_demand_shocks.xlsx",
    "8e4d31cc39c42a71fb4939d46113f029bf5f68c9c94026b79a366bcf3ad96667",
    "none stated (third-party copy)",
)
DEVELOPMENT = Source(
    "graebnerc/OpennessDataR",
    "cf8b7107ca7dedbcb866666e6a68dbdf275bb20a",
    "data-raw/wdi-data.csv",
    "c5e9fc2e61d422a2ad6cc7dd335a661977dfdc91607919ef0154d056fea7c42f",
    "MIT (repository); providers' terms apply",
)
OPENNESS = Source(
    "graebnerc/OpennessDataR",
    "cf8b7107ca7dedbcb866666e6a68dbdf275bb20a",
    "data-raw/chinn_ito.csv.gz",
    "7d64aaa6b65989be4f4ff8acfdf160135651869147e1046373326d30af65a0d3",
    "MIT (repository); providers' terms apply",
)
WEALTH = Source(
    "graebnerc/OpennessDataR",
    "cf8b7107ca7dedbcb866666e6a68dbdf275bb20a",
    "data-raw/LMF 2018 update.xlsx",
    "18e0917b53be89986074c79fde42b7574da3b0cdc8c883ddc64d2989345780d0",
    "MIT (repository); providers' terms apply",
)
DEBT = Source(
    "akhilbaghla04/Thesis",
    "4bf1650d93240cd11c042d83a9198281a1d68bdb",
    "data/extras/GlobalDebtDatabase.xlsx",
    "0ef9a6e4d134eb27b28d9a8ef94061d1d5d406d84ef3fe638fb1501887ece4d0",
    "IMF terms (third-party copy)",
)
